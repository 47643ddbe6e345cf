"""The five protocols that plugins implement."""

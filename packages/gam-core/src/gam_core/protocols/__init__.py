"""The protocols that plugins implement, one in each module. docs/plugins.md has an example of the main
ones."""

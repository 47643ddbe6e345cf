"""The record of a finished fit, and the rows and terms at which it is asked for something."""

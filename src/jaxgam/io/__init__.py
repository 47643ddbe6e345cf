"""Tables and models, in and out."""

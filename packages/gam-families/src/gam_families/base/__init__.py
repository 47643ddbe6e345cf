"""What the families share. A new one usually subclasses a class of `single` or `several`.

`classical` is for a fixed variance function. `closed_form` and `stirling` serve derivatives that are worked
out by hand, and `support` checks a response.
"""

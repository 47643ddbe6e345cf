"""The typed vectors that tables give and formulas compute with.

Begin at `vectors`. `levels` alone decides the names and the order of a factor's levels.
"""

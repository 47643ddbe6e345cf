"""Small tables of basis rows, and an index for each row of data (Li and Wood 2020, Stat. Comput. 30).

`binning` makes the indexes, and `block` gives the four products that the engine needs.
"""

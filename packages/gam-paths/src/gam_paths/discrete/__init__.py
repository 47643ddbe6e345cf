"""Small tables of basis rows, and an index a row (Li and Wood 2020, Stat. Comput. 30)."""

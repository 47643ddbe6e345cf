"""The criterion of mixed models (Bates, Maechler, Bolker and Walker 2015, J. Stat. Softw. 67)."""

"""The quick pass's answers: r and r* at a value, or an interval's end, as one program each.

All but asking.py is plain JAX for one data set. Every result says whether it is certain.
"""

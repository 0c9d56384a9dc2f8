"""The formulas, on NumPy and SciPy alone.

"The paper" is Tong, Feng and Li, "Neyman-Pearson classification algorithms and NP receiver operating
characteristics", Science Advances 4(2), 2018. Its Algorithm 1, the NP umbrella algorithm, is in `ranks` (lines 2 to 6),
`sizes` (line 8), `split` (lines 10 to 13) and `threshold` (lines 9, 16 and 17). Its NP-ROC bands are in `band_bounds`.
"""

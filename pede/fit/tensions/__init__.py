"""`tensions`: test each assumption of the steering against the tracks and all other assumptions.

To drop one opens a direction w. The rest of the fit yields to that, which leaves w* = w − V C w. With the *score*
s = w*ᵀg and the *energy* E = w*ᵀC w*, chi2 then falls by s²/E, the square of the pull.

| assumptions.py | what w is for each kind                                     |
| screen.py      | rough pulls of all, and whether many are too large together |
| pulls.py       | w*, s and E of the worst                                    |
| causes.py      | the fewest assumptions that explain those                   |
| texts.py       | the findings                                                |
"""

"""From runs, programs and scorers to one comparison of their stages.

`opening` reads each of them as a `Source`, `alignment` joins those into one `StageTable`, `score_rows` and `analysis`
score that table, and `comparison` writes the result.
"""

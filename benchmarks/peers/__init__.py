"""What users would otherwise run, as programs of their own.

The three study programs take a folder and a number of data sets. They read `released.csv` (standard
cohorts, then high-reward ones) and `returns.csv` (a data set a row, cohort by year). They write
`fits.csv` (log-likelihood, estimates, standard errors), and print their times as JSON.
"""

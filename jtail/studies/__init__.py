"""The papers' experiments. Each module has a function `run(lab)` that returns a `Report`."""

STUDIES = {
    "gomes-caeiro-2014": "Mean of order p and its partially reduced-bias form",
    "caeiro-gomes-2011": "Probability-weighted moments against Hill",
    "caeiro-gomes-pestana-2005": "Corrected and weighted Hill estimators",
    "beran-schell-stehlik-2014": "Efficiency and robustness of the harmonic moment estimator",
    "tsourti-panaretos-2001": "Eight classical estimators and their smoothed forms",
}

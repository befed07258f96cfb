"""Arrays in and out, order statistics, running sums and the estimator contract."""

"""Notes and plots by which to judge a fit. They read its data on the host, and never fit again."""

"""The delta method and the asymptotic mean square error."""

"""Totals, the calibration solver, trimming, nonresponse and imputation."""

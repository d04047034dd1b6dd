"""These statistics describe a fitted linear model: its standard errors and its deviance."""

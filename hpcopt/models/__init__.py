"""Fitted models: predict, score, save and load."""

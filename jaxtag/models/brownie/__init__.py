"""Brownie and Seber models: survival and recovery rates by year."""

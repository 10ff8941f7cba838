"""What the Brownie and instantaneous-rates models share: cohorts recovered over years."""

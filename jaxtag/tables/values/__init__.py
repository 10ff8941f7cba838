"""What cells and headers mean: numbers, dates, labels and totals."""

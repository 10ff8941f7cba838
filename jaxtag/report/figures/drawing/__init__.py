"""What the figures are drawn with: their layout, style, scales and kinds of chart."""

"""What exploitation and stock size both correct for: tagging mortality and tag loss."""

"""What several models correct for: tagging mortality and tag loss."""

"""Formula text to a frozen `ModelSpec`. Nothing here sees data or evaluates anything."""

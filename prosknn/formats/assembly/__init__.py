"""What all readers share: `roles` finds the label, id and features, and `builder` turns blocks into a table."""

LABEL_NAMES = ("label", "class", "target", "y")

"""`ProgressiveKNNClassifier`: labels, votes and the class rule. `Model` is the same without scikit-learn."""

from prosknn.storage.old_pickles import register_old_modules

register_old_modules()  # every old pickle of an estimator imports this package first

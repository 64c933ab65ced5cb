"""From a stated model to a result: the default search, empirical Bayes and rankings."""

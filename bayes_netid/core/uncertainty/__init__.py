"""The errors of an empirical Bayes estimate.

Read `laplace` first: the Gaussian at the peak, under the weak priors of `prior`. `covariance`
widens it along a ridge, and adds the `sandwich` for correlated residuals. A process gets its
Gaussian in `power_sums`, or draws by `importance` sampling. `pooling` joins the fits to several
imputations, and `bounds` shapes the Gaussian at a bound of the user's.

The *leading* coordinates of a point are θ, log σ̄² and all else that comes before the
hyperparameters. The *moving* ones are those among them that change the filtered signals.
"""

"""The E-step, Q, the M-steps and the information, as pure JAX functions. See docs/method.md.

The model is y = Xβ + Zu + ε, with u ~ N(0, I), ε ~ N(0, R) and r = y − Xβ. The variance parameters
θ give R and the *loadings* L, which fill Z. Then V = ZZ' + R and H = I + Z'R⁻¹Z. "The score" is the
gradient of the log-likelihood, and "scores" are the observations y. These terms recur:

    factor    of a term, the Λ of its covariance ΛΛ'; of a solver, what it keeps to solve with H
    record    scores whose residuals are correlated; records are independent given u
    cohort    records whose scores can stand in the same *places*: each subject at each of a few
              stages, which are the cohort's *window*
    pattern   records of one cohort with the same places filled, and the same noise beside R, if
              the model has any; so they have one precision R⁻¹
    unit      what has a latent vector, of length `width`
    channel   one way in which a term's units reach the scores, with its own loadings
    slot      a unit seen through one channel; a *link* joins a record to a slot, with a weight
    tie       a pattern and a channel that some link has; with noise, a cohort and a channel
    cell      in H, two ties of one pattern; in X, a column that holds the mean of one test
    event     a yes or a no that is modelled along with the scores
"""

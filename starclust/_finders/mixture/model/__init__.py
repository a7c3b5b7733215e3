"""Stars as a mixture of a field and of clusters, each with a profile and with traits in common.

The expected density of stars at a place x with traits t (a motion, or colours) is

    field(x) f(t) + sum over clusters of n profile(x) c(t).

`search` finds the clusters for any `Traits`, which supply the densities f and c. The words:

trait
    What is measured besides position. ``shared`` is always one cluster's parameters of c.
intensity
    One term of the sum at a star, divided by f. Its share of the total is a probability.
component
    One term for a cluster, as fitted. A cluster of irregular shape takes several (`peaks`).
gain, evidence
    The log likelihood ratio of a component against all else, and the log of its Bayes factor.
seed
    A star at which a fit may start.
"""

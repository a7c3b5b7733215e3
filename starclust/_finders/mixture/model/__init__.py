"""Stars as a mixture of a field and of clusters.

Besides its position x, each star has *features* t: its proper motion and parallax, or its colour
and magnitude. The stars are a Poisson process whose expected density is

    b(x) f(t) + sum over components k of n_k p_k(x) c_k(t),

where b is the field's density on the sky and f the distribution of its features, and a component
has n members with the profile p and the distribution c. The code divides this by f throughout, and
calls each term an *intensity*: b(x) for the field, and n p(x) c(t) / f(t) for a component. A term's
share of the sum at a star is the probability that the star belongs to it. A cluster is one
component or, if its shape is irregular, several.

==================  ==============================================================================
On the sky          `sky` (b), `profile` (p)
Features            `features` says what a search needs to know of f and c
  astrometry        `measurements`, `field_motions` (f), `cluster_motion` (c), `motions` (both)
  photometry        `diagram` (f), `sequence` (c), `colors` (both)
  the two at once   `colored_motions`
Fitting             `component` (expectation-maximisation), `evidence` (the Bayes factor)
Searching           `search`, which starts from `seeds` and from a `dominant` cluster
Neighbours          `splitting` (one component into two), `merging` (components into clusters)
A known cluster     `one_cluster`
Compiled loops      `kernels`, `seed_kernels`
==================  ==============================================================================
"""

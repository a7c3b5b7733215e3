"""The systematic errors of Gaia's parallaxes, in mas."""

#: What a parallax of zero is measured as. Lindegren et al. (2021, A&A 649, A4) find -0.017 for
#: quasars in EDR3, and down to -0.04 for stars as bright as the members of clusters; in DR2 it was
#: -0.029 for quasars (Lindegren et al. 2018, A&A 616, A2). This is a round value among them.
PARALLAX_ZERO_POINT = -0.025
#: The error that all stars of a cluster share: 0.01 from the zero point's variation across the sky
#: (Vasiliev & Baumgardt 2021, MNRAS 505, 5978), and about as much from that with brightness.
SYSTEMATIC_ERROR = 0.015

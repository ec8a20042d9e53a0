"""Published solutions of the linearised Boltzmann equation for hard spheres between plates.

They are as transcribed in O. Rogozin's ``olegrog/latex``. Kn is 1 / (sqrt(2) pi d^2 n L).
"""

TABLES = {
    # Sone, Takata and Ohwada (1990). Walls at +-U; |P_xy| / (p0 U / c0).
    "couette": {0.1128: 0.2030, 0.2257: 0.3384, 1.128: 0.7374, 4.514: 0.9779, 11.28: 1.0578},
    # Sone (2007). Walls at T0 (1 +- theta); |q| / (p0 c0 theta).
    "fourier": {0.1128: 0.3246, 0.2834: 0.5492, 1.128: 0.8577, 11.28: 1.083},
    # Ohwada, Sone and Aoki (1989). Mean velocity / (c0 L |grad p| / p).
    "poiseuille": {0.1128: 1.1930, 0.2257: 0.8999, 0.9027: 0.7533, 2.2568: 0.7991, 11.28: 1.0159},
}

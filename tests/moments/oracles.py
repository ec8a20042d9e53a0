"""Solutions that share no code with kacjax.moments, in its units: theta is T / 2."""

import numpy as np
from scipy import optimize, special, stats


def euler_density(x, time, left, right, gamma):
    """The exact Riemann solution, for (n, T) at rest: a rarefaction, a contact and a shock."""
    (n_l, p_l), (n_r, p_r) = ((n, n * temperature / 2) for n, temperature in (left, right))
    sound, power, mu = (
        np.sqrt(gamma * p_l / n_l),
        (gamma - 1) / (2 * gamma),
        (gamma - 1) / (gamma + 1),
    )

    def expanded(p):
        return 2 * sound / (gamma - 1) * (1 - (p / p_l) ** power)

    def shocked(p):
        return (p - p_r) * np.sqrt((1 - mu) / (n_r * (p + mu * p_r)))

    p = optimize.brentq(lambda p: expanded(p) - shocked(p), p_r, p_l)
    u, behind = expanded(p), n_r * (p + mu * p_r) / (mu * p + p_r)
    speed = (x - 0.5) / time
    in_fan = np.clip(speed, -sound, u - sound * (p / p_l) ** power)
    fan = n_l * (1 - mu - mu * in_fan / sound) ** (2 / (gamma - 1))
    return np.select([speed < u, speed < u * behind / (behind - n_r)], [fan, behind], n_r)


def free_flight(x, time, left, right):
    """The density, mass flux and energy n <v^2> of two half-spaces at rest, without collisions."""
    found = 0
    for (n, temperature), side in ((left, 1), (right, -1)):
        sigma = np.sqrt(temperature / 2)
        a = side * (x - 0.5) / (time * sigma)
        share, edge = stats.norm.sf(a), stats.norm.pdf(a)
        found += n * np.array([share, side * sigma * edge, sigma**2 * (3 * share + a * edge)])
    return found


def entropy_solution(functions, target, log_kernels, shares):
    """The masses sum_j g_j K_j exp(lambda . H) / Z_j that give H these means, by SciPy."""
    scale = np.sqrt(np.mean(functions**2, axis=1))
    features = (functions - np.asarray(target)[:, None]) / scale[:, None]

    def conditionals(multipliers):
        return special.softmax(log_kernels + multipliers @ features, axis=1)

    def value(multipliers):
        return shares @ special.logsumexp(log_kernels + multipliers @ features, axis=1)

    def gradient(multipliers):
        return features @ (shares @ conditionals(multipliers))

    def hessian(multipliers):
        each = conditionals(multipliers)
        means = features @ each.T
        return (features * (shares @ each)) @ features.T - (means * shares) @ means.T

    start = np.zeros(len(features))
    found = optimize.minimize(
        value, start, jac=gradient, hess=hessian, method="trust-exact", options={"gtol": 1e-10}
    )
    return shares @ conditionals(found.x)

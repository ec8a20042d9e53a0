"""Maximum entropy as an expert would write it without JAX, with derivatives by hand."""

import numpy as np
from scipy import integrate, optimize


def numpy_newton(
    functions: np.ndarray,
    targets: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    log_weights: np.ndarray | None = None,
) -> np.ndarray:
    """Damped Newton steps for a whole batch; solved problems drop out.

    The problems share ``functions``, of shape (nodes, size), so that every sum is one BLAS call.
    """
    size = functions.shape[1]
    upper = np.triu_indices(size)
    products = functions[:, upper[0]] * functions[:, upper[1]]

    def evaluate(multipliers: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
        masses = multipliers @ functions.T
        if log_weights is not None:
            masses += log_weights
        top = masses.max(axis=1, keepdims=True)
        masses -= top
        total = np.exp(masses, out=masses).sum(axis=1)
        return np.log(total) + top[:, 0] - (multipliers * targets).sum(axis=1), masses, total

    found, active = np.tile(start, (len(targets), 1)), np.arange(len(targets))
    value, masses, total = evaluate(found, targets)
    for _ in range(200):
        means = masses @ functions / total[:, None]
        gradient = means - targets[active]
        going = (abs(gradient) > tolerance * np.maximum(1, abs(targets[active]))).any(axis=1)
        if not going.any():
            return found
        if not going.all():
            active, value, masses, total, means, gradient = (
                x[going] for x in (active, value, masses, total, means, gradient)
            )
        hessian = np.empty((len(active), size, size))
        hessian[:, *upper] = hessian[:, *upper[::-1]] = masses @ products / total[:, None]
        hessian -= means[:, :, None] * means[:, None]
        step = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
        before, slope = value, 1e-4 * (step * gradient).sum(axis=1)
        value, masses, total = evaluate(found[active] + step, targets[active])
        while (bad := ~(value <= before + slope + 1e-13)).any():
            step[bad] /= 2
            slope[bad] /= 2
            again = evaluate(found[active[bad]] + step[bad], targets[active[bad]])
            value[bad], masses[bad], total[bad] = again
        found[active] += step
    raise RuntimeError("the NumPy baseline did not converge")


def scipy_root(target: np.ndarray, reach: float, tolerance: float) -> np.ndarray:
    """``root`` over ``quad`` with the exact Jacobian, for the powers 0 to 4 in one dimension."""
    wanted = np.append(1, target)

    def equations(c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def integrand(v: float, n: int) -> float:
            return v**n * np.exp(min(c[0] + v * (c[1] + v * (c[2] + v * (c[3] + v * c[4]))), 50))

        limits = {"epsabs": tolerance, "epsrel": tolerance}
        m = np.array(
            [integrate.quad(integrand, -reach, reach, (n,), **limits)[0] for n in range(9)]
        )
        return m[:5] - wanted, m[np.add.outer(range(5), range(5))]

    # Levenberg-Marquardt is twice as fast here as the default method, and fails less often.
    gaussian = [-0.92, 0, -0.5, 0, 0]
    return optimize.root(equations, gaussian, method="lm", jac=True, tol=tolerance).x[1:]

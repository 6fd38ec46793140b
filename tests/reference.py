"""The paper's algorithms and objectives in plain NumPy. Nothing here uses the library."""

import numpy as np


def badag(gradient, x, blocks, rule, steps, bounds=None, rate=1.0, beta=0.0, varsigma=1e-4):
    """Algorithm 3.1, or 5.1 with `bounds`. `blocks` is a list of index arrays."""
    x = np.array(x, float) if bounds is None else np.clip(x, *bounds)
    w = np.full(len(x), np.sqrt(varsigma))
    for k in range(steps):
        g = gradient(x)
        v = -g if bounds is None else np.clip(x - g, *bounds) - x
        b = blocks[k % len(blocks) if rule == "cyclic" else np.argmax([np.linalg.norm(v[b]) for b in blocks])]
        w[b] = np.sqrt(w[b] ** 2 + v[b] ** 2)
        z = x.copy()
        z[b] += rate * v[b] / w[b] if bounds is None else v[b] / np.maximum(1, w[b] / rate)
        x = z + beta * (z - x)
        x = x if bounds is None else np.clip(x, *bounds)
    return x


def line_search(value, gradient, x, blocks, rule, steps, first_step, max_trials=20):
    """BCG-LS. Returns x and the number of trials."""
    x, trials = np.array(x, float), 0
    for k in range(steps):
        g = gradient(x)
        b = blocks[k % len(blocks) if rule == "cyclic" else np.argmax([np.linalg.norm(g[b]) for b in blocks])]
        alpha = np.linalg.norm(x) / np.linalg.norm(g[b]) if first_step == "relative" else first_step
        for _ in range(max_trials):
            z = x.copy()
            z[b] -= alpha * g[b]
            trials += 1
            if value(z) <= value(x) - 1e-4 * alpha * g[b] @ g[b]:
                break
            alpha /= 2
        x = z
    return x, trials


def least_squares(A, b):
    return lambda x: np.sum((A @ x - b) ** 2) / 2, lambda x: A.T @ (A @ x - b)


def logistic(X, y, lam, alpha):
    def value(x):
        return np.mean(np.log1p(np.exp(-y * (X @ x)))) + lam * np.sum(np.log1p(alpha * x**2))

    def gradient(x):
        return -X.T @ (y / (1 + np.exp(y * (X @ x)))) / len(y) + 2 * lam * alpha * x / (1 + alpha * x**2)

    return value, gradient


def huber_nmf(X, rank, rho, lam_w=1e-4, lam_h=1e-4, weights=1.0):
    """As functions of W and H flattened into one vector."""

    def factors(x):
        return x[: len(X) * rank].reshape(-1, rank), x[len(X) * rank :].reshape(rank, -1)

    def value(x):
        W, H = factors(x)
        a = np.abs(X - W @ H)
        loss = np.nansum(weights * np.where(a <= rho, a**2 / 2, rho * (a - rho / 2)))
        return loss + lam_w * np.sum(W**2) + lam_h * np.sum(H**2)

    def gradient(x):
        W, H = factors(x)
        a = np.nan_to_num(X - W @ H)
        slope = weights * np.where(np.abs(a) <= rho, a, rho * np.sign(a))
        return np.append(-slope @ H.T + 2 * lam_w * W, -W.T @ slope + 2 * lam_h * H)

    return value, gradient


def split(size, count):
    return np.array_split(np.arange(size), count)

"""Section 5 of Wang, Wei, Zhang and Chang (arXiv:2402.13491), computed again."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti
from mltisys.linalg import norm, rayleigh_quotient_iteration

argparse.ArgumentParser(description=__doc__).parse_args()
folder = Path("figures")
folder.mkdir(exist_ok=True)
np.set_printoptions(precision=4, suppress=True)

shape = (3, 2)
A = mlti.outer([[0, 1, 0], [0, 0, 1], [0.2, 0.5, 0.8]], [[0, 1], [0.5, 0]])
B, C = mlti.outer([[0], [0], [1]], [[0], [1]]), mlti.outer([[1, 0, 0]], [[1, 0]])
G, K = B @ B.H, C.H @ C
start = np.zeros((3, 3, 2, 2))
start[:, :, 0, 0] = np.diag([10, 4, 13])
start[:, :, 1, 0] = [[0, 0, 0], [0, 0, 0], [1, 0, 5]]
start[:, :, 0, 1] = start[:, :, 1, 0].T
start[:, :, 1, 1] = [[7, 0, 1], [0, 21, 5], [1, 5, 4]]

runs = {
    label: mlti.arte(A, G, K, method="newton", inner=inner, initial=start, tol=1e-4)
    for label, inner in (("Newton-LTE-BiCG", "bicg"), ("Newton-VecLTE-BiCG", "vec-bicg"))
}
result = runs["Newton-LTE-BiCG"]
for i, j in ((0, 0), (1, 0), (0, 1), (1, 1)):
    print(f"E[:, :, {i}, {j}] =\n{np.asarray(result.E)[:, :, i, j]}")
print(f"residual norm: {result.history[-1]:.4e}")
print(f"smallest U-eigenvalue of E: {rayleigh_quotient_iteration(result.E, shift=0)[0]:.4f}")
print("U-eigenvalues of A - G E:", np.sort(result.poles))

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for ax in axes:
    mlti.plot_convergence(runs, ax=ax)
axes[0].set(yscale="linear", title="Linear scale")
axes[1].set_title("Logarithmic scale")
figure.savefig(folder / "paper_convergence.png")

condition, E = mlti.arte_condition(A, G, K), mlti.arte(A, G, K).E
kappas = np.array([condition.kappa1, condition.kappa2, condition.kappa3])
print("condition bounds:", kappas)
sizes, random = np.array([norm(A), norm(G), norm(K)]), np.random.default_rng(0)


def perturbed(gamma):
    """The relative change of E, and the three measures of the change in A, G and K."""
    noise = mlti.paired(random.standard_normal(A.shape))
    # G and K each have a single nonzero entry, equal to 1, and only that is perturbed.
    changes = gamma * norm(A) / norm(noise) * noise, gamma * G, gamma * K
    moved = mlti.arte(*(tensor + change for tensor, change in zip((A, G, K), changes))).E
    lengths = np.array([norm(change) for change in changes])
    ratios = lengths / sizes
    return norm(moved - E) / norm(E), [norm(ratios), ratios.max(), norm(lengths) / norm(sizes)]


gammas = 1e-8 * np.arange(1, 100)
figure, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained", sharex=True)
for _ in range(3):
    errors, measures = map(np.array, zip(*map(perturbed, gammas)))
    axes[0, 0].plot(gammas, errors * norm(E), "C0.", ms=4)
    for ax, measure in zip(axes.flat[1:], measures.T):
        ax.plot(gammas, errors / measure, "C0.", ms=4)
figure.suptitle(r"Each dot is one random perturbation of relative size $\gamma$")
axes[0, 0].set_ylabel(r"$\|\Delta E\|_F$")
for k, (ax, kappa) in enumerate(zip(axes.flat[1:], kappas), 1):
    ax.axhline(kappa, color="k", ls="--", label=rf"bound $\kappa_{k}$")
    ax.set_ylabel(rf"$\|\Delta E\|_F \,/\, (\Delta_{k} \|E\|_F)$")
    ax.legend(loc="center right")
for ax in axes[1]:
    ax.set_xlabel(r"$\gamma$")
figure.savefig(folder / "paper_perturbations.png")

print(f"\n{'gamma':>7} {'|dE| / |E|':>12}", *(f"{f'kappa{k} Delta{k}':>14}" for k in (1, 2, 3)))
for gamma in (1e-8, 2e-7, 3e-6):
    error, measures = perturbed(gamma)
    print(f"{gamma:7.0e} {error:12.4e}", *(f"{bound:14.4e}" for bound in kappas * measures))

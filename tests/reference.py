"""Algorithm 2 of Yao et al. 2022 on dense tensors, with full SVDs and nothing from the package's solvers."""

import torch


def unfold(tensor, mode):
    return tensor.movedim(mode, 0).reshape(tensor.shape[mode], -1)


def threshold(tensor, mode, penalty, step):
    left, values, right = torch.linalg.svd(unfold(tensor, mode), full_matrices=False)
    shrunk = penalty.prox(values, step)
    kept = shrunk > 0
    matrix = left[:, kept] * shrunk[kept] @ right[kept]
    return matrix.reshape(tensor.movedim(mode, 0).shape).movedim(0, mode)


def proximal_average(observed, mask, penalty, shares, momentum, start=None):
    """Yield the iterates. Each is the weighted average of one term a mode, and a term bears its mode's penalty."""

    def average(terms):
        return sum(share * terms[mode] for mode, share in shares.items())

    def objective(terms):
        spectra = {mode: torch.linalg.svdvals(unfold(term, mode)) for mode, term in terms.items()}
        loss = (mask * (average(terms) - observed)).square().sum() / 2
        return loss + sum(share * penalty.value(spectra[mode]) for mode, share in shares.items())

    terms = earlier = dict.fromkeys(shares, torch.zeros_like(observed) if start is None else start)
    gamma = 0.1
    while True:
        origin = terms
        if momentum:
            ahead = {mode: terms[mode] + gamma * (terms[mode] - earlier[mode]) for mode in shares}
            origin, gamma = (ahead, min(2 * gamma, 1)) if objective(ahead) <= objective(terms) else (terms, gamma / 2)
        point = average(origin)
        target = point - mask * (point - observed)
        earlier, terms = terms, {mode: threshold(target, mode, penalty, 1.0) for mode in shares}
        yield average(terms)

"""Two years of scores in which nothing is normal, and the noise is not the same for all."""

import numpy as np
import pandas as pd

SIZES = np.tile([4, 6, 10, 20], 30)


def skewed_classes(seed):
    """Return the scores, the links, and the variance over students of their teachers' effects.

    The effects and the noise are exponential, and the noise is larger in small classes. Better
    teachers get stronger students. One student in ten is shared with the next teacher.
    """
    rng = np.random.default_rng(seed)
    teacher = np.repeat(np.arange(len(SIZES)), SIZES)
    student = np.arange(len(teacher))
    is_shared = student % 10 == 0
    own = pd.DataFrame({"student": student, "teacher": teacher, "weight": 1 - 0.4 * is_shared})
    other = own[is_shared].assign(teacher=(teacher[is_shared] + 1) % len(SIZES), weight=0.4)
    links = pd.concat([own, other], ignore_index=True).assign(year=2)

    effect = 0.25 * rng.exponential(size=len(SIZES))
    of_links = effect[links["teacher"]]
    first = effect[teacher] + rng.standard_normal(len(student))
    noise = 1.8 / np.sqrt(SIZES[teacher]) * (rng.exponential(size=len(student)) - 1)
    second = 0.7 * first + np.bincount(links["student"], links["weight"] * of_links) + noise
    scores = pd.DataFrame(
        {"student": np.tile(student, 2), "year": np.repeat([1, 2], len(student))}
    ).assign(y=np.append(first, second))
    centred = of_links - np.average(of_links, weights=links["weight"])
    return scores, links, np.average(centred**2, weights=links["weight"])

"""Print the time of a second fit in one process: second_fit.py FILE PERSISTENCE"""

import sys
import time

import jaxvam

path, persistence = sys.argv[1:]
for _ in range(2):
    began = time.perf_counter()
    effects = jaxvam.fit(path, persistence=persistence).teacher_effects
print(time.perf_counter() - began)

"""Judge outages at a given dispatch, and find the actions that secure them.

`analysis` shares the outages among workers. `verdict` judges one, and `batch` judges several at once. The actions come
from `pcopf` (moves of the controls), `switching` and `shedding`.
"""

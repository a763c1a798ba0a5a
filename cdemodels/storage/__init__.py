"""Stored fits: files and pickles, of this version and of the released ones.

| Module | Its job |
|---|---|
| `stored` | The records, which are the format |
| `specs`, `models`, `fits`, `outside` | Between those records and today's classes |
| `conversion`, `addresses` | From what released versions stored to those records |
| `files`, `archive`, `schema`, `values`, `kinds`, `consistency` | Writing and reading a file |
| `pickling`, `unpickling` | The same for a pickle |

This part builds results and models, so it stands above them, and gives them the methods that lead
here.
"""

from cdemodels._base.arguments import with_pointers
from cdemodels.results.core import CDEResults
from cdemodels.storage import addresses, pickling
from cdemodels.storage.files import load, save

__all__ = ["load"]

CDEResults.save = with_pointers(save)
pickling.install()
addresses.fill_vacated(pickling.KEPT)

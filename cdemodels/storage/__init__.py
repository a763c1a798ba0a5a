"""Stored fits: files and pickles, of this version and of the released ones.

| Module | Its job |
|---|---|
| `stored` | The records, which are the format |
| `specs`, `models`, `fits`, `outside` | Converting the package's classes to and from those |
| `conversion`, `addresses` | Converting what released versions stored |
| `files`, `archive`, `schema`, `values`, `kinds`, `consistency` | Writing and reading a file |
| `pickling`, `unpickling` | The same for a pickle |

This part builds results and models, so it imports them. It attaches `save` and the pickling methods
to them when it is imported.
"""

from cdemodels._base.arguments import with_pointers
from cdemodels.results.core import CDEResults
from cdemodels.storage import addresses, pickling
from cdemodels.storage.files import load, save

__all__ = ["load"]

CDEResults.save = with_pointers(save)
pickling.install()
addresses.fill_vacated(pickling.KEPT)

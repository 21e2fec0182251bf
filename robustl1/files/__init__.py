"""Reading and writing MAT-files."""

from robustl1.files.errors import FileError, UnsupportedObject
from robustl1.files.loading import loadmat
from robustl1.files.matrices import system_from_matrices
from robustl1.files.saving import savemat

__all__ = ["FileError", "UnsupportedObject", "loadmat", "savemat", "system_from_matrices"]

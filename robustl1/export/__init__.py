"""Controllers as C code."""

from robustl1.export.exporting import ExportedCode, export_c

__all__ = ["ExportedCode", "export_c"]

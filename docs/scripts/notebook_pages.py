"""A hook for MkDocs that shows each notebook of the tutorials as a page, with its stored outputs."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

NOTEBOOKS = sorted((Path(__file__).parents[2] / "tutorials").glob("*.ipynb"))


def on_config(config: MkDocsConfig) -> None:
    (section,) = (entry for entry in config.nav if isinstance(entry, dict) and "Tutorials" in entry)
    section["Tutorials"] = [f"tutorials/{notebook.stem}.md" for notebook in NOTEBOOKS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    exporter = MarkdownExporter()
    for notebook in NOTEBOOKS:
        text, resources = exporter.from_filename(str(notebook), {"unique_key": notebook.stem})
        for name, content in {f"{notebook.stem}.md": text, **resources["outputs"]}.items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))

"""A MkDocs hook that runs the notebooks in examples/, and makes a page of each with its output."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbconvert import MarkdownExporter

EXAMPLES = Path(__file__).parents[2] / "examples"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(EXAMPLES.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        if config.extra["run_notebooks"]:
            _run(notebook, path.name)
            _frame_prose(notebook)
        text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
        text = text.replace("](../docs/", "](../")
        text += f"\n\nDownload [{path.name}]({path.name}) to try them.\n"
        made = {f"{path.stem}.md": text, path.name: path.read_bytes(), **resources["outputs"]}
        for name, content in made.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def _run(notebook: nbformat.NotebookNode, name: str) -> None:
    # With a back end of the caller's, the pictures would not reach the notebook.
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"}
    client = NotebookClient(notebook, timeout=300, coalesce_streams=True)
    with TemporaryDirectory() as folder:
        try:
            client.execute(cwd=folder, env=environment)
        except CellExecutionError as error:
            raise PluginError(f"{name} fails. {error}") from None


def _frame_prose(notebook: nbformat.NotebookNode) -> None:
    """Output in Markdown, as that of `explain`, would read as the notebook's own text."""
    for cell in notebook.cells:
        for data in (output.get("data", {}) for output in cell.get("outputs", ())):
            if prose := data.get("text/markdown"):
                data["text/markdown"] = f'<div class="output" markdown>\n\n{prose}\n</div>\n'

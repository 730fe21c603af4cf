"""Run docs/tutorial.md, and renew its printed results, its pictures and the first notebook.

The page is the source. Each `python` block becomes a code cell. What a cell prints goes into the
`text` block after it, and what it draws goes into the file of the picture after it.
"""

import base64
import re
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/tutorial.md"
NOTEBOOK = ROOT / "notebooks/1-tutorial.ipynb"

CODE = re.compile(r"^```python\n(.*?)\n```\n", re.MULTILINE | re.DOTALL)
PRINTED = re.compile(r"^```text\n.*?^```\n", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"^!\[.*\]\((.*)\)\n", re.MULTILINE)
LINK = re.compile(r"\]\(([\w-]+\.md)")
WARNING_LOCATION = re.compile(r"^\S+\.py:\d+: ", re.MULTILINE)


def text_cell(text):
    """The page's prose without its results, which the notebook shows as outputs."""
    text = PICTURE.sub("", PRINTED.sub("", text))
    text = LINK.sub(r"](../docs/\1", text)
    return nbformat.v4.new_markdown_cell(text.strip())


def store_results(cell, text):
    """Save the cell's picture, and return the text that follows it, with what it printed."""
    printed = ""
    for output in cell.outputs:
        if output.get("name") == "stdout":
            printed += output.text
        elif output.get("name") == "stderr":
            output.text = WARNING_LOCATION.sub("", output.text)  # a path on this machine
        elif "image/png" in output.get("data", {}):
            path = PAGE.parent / PICTURE.search(text)[1]
            path.write_bytes(base64.b64decode(output.data["image/png"]))
    return PRINTED.sub(lambda _: f"```text\n{printed}```\n", text)


def main():
    page, *parts = CODE.split(PAGE.read_text("utf-8"))
    code_cells = [nbformat.v4.new_code_cell(code) for code in parts[::2]]
    texts = parts[1::2]

    notebook = nbformat.v4.new_notebook(cells=[text_cell(page)])
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    for cell, text in zip(code_cells, texts, strict=True):
        notebook.cells += [cell, text_cell(text)]
    for number, cell in enumerate(notebook.cells):
        cell.id = str(number)  # random ids would change with every run
    nbclient.NotebookClient(notebook, record_timing=False).execute()

    for cell, text in zip(notebook.cells[1::2], texts, strict=True):
        page += f"```python\n{cell.source}\n```\n{store_results(cell, text)}"
    PAGE.write_text(page, "utf-8")
    nbformat.write(notebook, NOTEBOOK)


if __name__ == "__main__":
    main()

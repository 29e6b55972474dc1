from .reference import DOCS, FILES, generated

for path in FILES:
    file, text = DOCS / path, generated(path)
    if not file.exists() or file.read_text(encoding="utf-8") != text:
        file.write_text(text, encoding="utf-8", newline="\n")
        print(f"wrote docs/{path}")

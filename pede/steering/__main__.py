"""Print docs/keywords.md."""

from .reference import keyword_page

if __name__ == "__main__":
    print(keyword_page(), end="")

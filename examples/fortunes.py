"""Writes fortunes.csv, with the columns text and topic, from Debian's package `fortunes`."""

import csv
from pathlib import Path

FOLDER = Path("/usr/share/games/fortunes")
TOPICS = ("computers", "politics", "science", "songs-poems")
EACH = 600

rows = []
for topic in TOPICS:
    cookies = (FOLDER / topic).read_text(encoding="utf-8").split("\n%\n")
    texts = list(dict.fromkeys(" ".join(cookie.split()) for cookie in cookies if cookie.strip()))
    rows += [(texts[index * len(texts) // EACH], topic) for index in range(EACH)]
with open("fortunes.csv", "w", encoding="utf-8", newline="") as file:
    csv.writer(file).writerows([("text", "topic"), *rows])

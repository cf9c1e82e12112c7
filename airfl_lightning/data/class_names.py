"""The names of classes, and one numbering for Datasets that each have their own."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch.utils.data import ConcatDataset, Dataset, Subset

from airfl_lightning.core.errors import InputError
from airfl_lightning.data.names import refuse_twins, tidy
from airfl_lightning.data.reading import some

BUILT_IN_CLASSES = {
    "mnist": list("0123456789"),
    "fashion-mnist": [
        *("T-shirt/top", "Trouser", "Pullover", "Dress", "Coat"),
        *("Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"),
    ],
    "cifar10": [
        *("airplane", "automobile", "bird", "cat", "deer"),
        *("dog", "frog", "horse", "ship", "truck"),
    ],
}


def match_classes(origin: str, splits: list[Any]) -> list[Any]:
    """The splits, training set first, with one number for each name in any `class_to_idx`."""
    tables = [_table(dataset) for dataset in naming_datasets(splits)]
    if all(table == tables[0] for table in tables):
        return splits
    names = sorted({name for table in tables for name in table})
    refuse_twins(origin, "classes", names)
    trained = {name for dataset in naming_datasets(splits[0]) for name in _table(dataset)}
    if unknown := [name for name in names if name not in trained]:
        raise InputError(f"{origin}: the test set has classes {some(unknown)} that training lacks.")
    complete = (table for table in tables if len(table) == len(names))
    common = next(complete, {name: number for number, name in enumerate(names)})
    return [_renumbered(origin, split, common) for split in splits]


def class_names(splits: list[Any]) -> list[str] | None:
    """Of matched splits. None if the user's code could have given the labels other meanings."""
    pairs: set[tuple[int, str]] = set()
    for dataset in _members(splits):
        if not _has_table(dataset) or getattr(dataset, "target_transform", None):
            return None
        pairs |= {(number, name) for name, number in _table(dataset).items()}
    in_order = sorted(pairs)
    is_complete = [number for number, _ in in_order] == list(range(len(pairs)))
    return [name for _, name in in_order] if pairs and is_complete else None


def _members(thing: Any) -> Iterator[Any]:
    """What is inside those containers that leave labels as they are."""
    if type(thing) is Subset:
        yield from _members(thing.dataset)
    elif type(thing) is ConcatDataset:
        yield from _members(thing.datasets)
    elif isinstance(thing, Mapping | list | tuple):
        for member in thing.values() if isinstance(thing, Mapping) else thing:
            yield from _members(member)
    else:
        yield thing


class _Renumbered(Dataset):
    def __init__(self, dataset: Any, numbers: dict[int, int]) -> None:
        self._dataset, self._numbers = dataset, numbers
        self.class_to_idx = {name: numbers[own] for name, own in _table(dataset).items()}

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, index: int) -> tuple[Any, int]:
        sample, label = self._dataset[index]
        return sample, self._numbers[int(label)]


def _has_table(thing: Any) -> bool:
    # MNIST and its kin have a property: their numbers are fixed, and names such as "0 - zero" vary.
    return isinstance(getattr(thing, "__dict__", {}).get("class_to_idx"), Mapping)


def _table(dataset: Any) -> dict[str, int]:
    return {tidy(str(name)): number for name, number in dataset.class_to_idx.items()}


def naming_datasets(thing: Any, outer: tuple[int, ...] = ()) -> Iterator[Any]:
    """The Datasets with a `class_to_idx`, also inside collections and other Datasets."""
    if _has_table(thing):
        yield thing
    elif isinstance(thing, Dataset | Mapping | list | tuple) and id(thing) not in outer:
        members = vars(thing) if isinstance(thing, Dataset) else thing
        members = list(members.values()) if isinstance(members, Mapping) else members
        for member in members:
            if not isinstance(member, int | float | str):
                yield from naming_datasets(member, (*outer, id(thing)))
            elif isinstance(thing, list | tuple):
                break  # Plain data, which may be long.


def _renumbered(origin: str, thing: Any, common: dict[str, int]) -> Any:
    if all(_table(dataset).items() <= common.items() for dataset in naming_datasets(thing)):
        return thing
    if isinstance(thing, Mapping):
        return {key: _renumbered(origin, member, common) for key, member in thing.items()}
    if isinstance(thing, list | tuple):
        return [_renumbered(origin, member, common) for member in thing]
    if type(thing) is Subset:
        return Subset(_renumbered(origin, thing.dataset, common), thing.indices)
    if type(thing) is ConcatDataset:
        return ConcatDataset(_renumbered(origin, thing.datasets, common))
    if _has_table(thing):
        numbers = {number: common[name] for name, number in _table(thing).items()}
        if (transform := getattr(thing, "target_transform", None)) is None:
            return _Renumbered(thing, numbers)
        if all(str(transform(own)) == str(wanted) for own, wanted in numbers.items()):
            return thing
    # Its own code may or may not have renumbered the labels.
    raise InputError(
        f"{origin}: its Datasets number their classes differently, and one's labels pass through "
        f"a target_transform or a wrapper ({type(thing).__name__}). Make the labels agree, and "
        "give each Dataset the same class_to_idx to say so."
    )

import json
from pathlib import Path

import pytest

import forerun
from tests.docs.blocks import DOCS, blocks, run_page
from tests.support import require_program


@pytest.mark.timeout(900)
def test_the_tutorial_ends_1000_times_below_feedback_alone():
    require_program("sh")
    run_page(DOCS / "tutorial.md")

    alone = forerun.simulate("tuned.toml", overrides={"feedforward.method": "none"}).max_error
    # Noise that the learning has never met.
    learned = forerun.simulate("learned/learned.toml", overrides={"driver.seed": 1000}).max_error
    assert alone == pytest.approx(1.6e-3, rel=0.05)  # the move is over before feedback can act
    assert learned < alone / 1000 < forerun.simulate("tuned.toml").max_error
    designed_for = forerun.design("learned/learned.toml").experiment["plant"]
    assert designed_for["gain"] == json.loads(Path("model.json").read_text())["gain"]


def test_only_marked_blocks_are_run_and_a_failure_names_its_line():
    require_program("sh")
    page = Path("page.md")
    page.write_text(
        "```toml\n# a.toml\nx = 1\n```\n```toml\ny = 2\n```\n```console\nfalse\n```\n"
        "- item\n\n  ```sh\n  cat a.toml\n  ```\n```python\nprint(6 * 7)\n```\n"
    )
    assert [block.file for block in blocks(page)] == ["a.toml", None, None, None, None]
    assert run_page(page) == ["", "", "", "# a.toml\nx = 1\n", "42\n"]
    page.write_text("text\n```sh\nfalse\ntrue\n```\n")
    with pytest.raises(AssertionError, match=r"page\.md:2"):
        run_page(page)

"""The order and pace of commands, on a pretend clock."""

import numpy as np

from linecal.c37118.client import BEST_FIRST, Client
from linecal.c37118.config_frames import encode_config
from linecal.c37118.frames import Command, body_of, idcode_of
from linecal.c37118.reader import Reader
from linecal.c37118.status import CONFIG_CHANGE
from tests.support.c37118 import cfg3, config, data, pmu, stream

CFG2, CFG3, START = Command.SEND_CFG2, Command.SEND_CFG3, Command.START


def talk(answers, seconds=10, idcode=7, requests=BEST_FIRST):
    """The client, and each command's time, number and IDCODE."""
    reader, sent = Reader(), []
    client = Client(reader, idcode, requests)
    for now in np.arange(1, 1 + seconds, 0.05):
        if frame := client.command(now):
            sent.append((now - 1, int.from_bytes(body_of(frame)), idcode_of(frame)))
            client.heard(reader.feed(answers.get(sent[-1][1], b"")))
    return client, sent


def commands(sent):
    return [command for _, command, _ in sent]


def test_cfg3_is_enough_where_it_is_answered():
    _, sent = talk({CFG3: cfg3(config()), START: data(config())})
    assert commands(sent) == [CFG3, START]
    assert sent[-1][0] < 0.1


def test_cfg2_follows_where_cfg3_is_not_answered():
    _, sent = talk({CFG2: encode_config(config()), START: data(config())})
    assert commands(sent) == [CFG3, CFG2, START]
    assert sent[-1][0] < 1.2


def test_a_device_that_answers_nothing_is_started_anyway_and_asked_again_one_command_at_a_time():
    _, sent = talk({})
    assert commands(sent)[:5] == [CFG3, CFG2, START, CFG3, CFG2]
    assert commands(sent).count(START) > 1
    assert np.diff([when for when, _, _ in sent]).min() > 0.2


def test_without_an_idcode_the_streams_own_is_learnt():
    _, sent = talk({CFG3: cfg3(config()), START: data(config())}, idcode=None)
    assert [idcode for _, _, idcode in sent] == [1, 7]


def test_the_configuration_is_asked_for_again_when_a_change_takes_effect():
    changing = data(config(), 2, stat=CONFIG_CHANGE) + data(config(), 2, 2)
    _, sent = talk({CFG2: encode_config(config()), START: changing})
    assert commands(sent) == [CFG3, CFG2, START, CFG2]


def test_a_change_that_is_pushed_as_cfg2_is_fetched_again_with_its_full_names():
    _, sent = talk({CFG3: cfg3(config()), START: stream(config(pmu("B")))})
    assert commands(sent) == [CFG3, START, CFG3]


def test_a_stream_whose_configuration_never_comes_is_asked_for_ever_more_seldom():
    _, sent = talk({CFG3: cfg3(config()), START: data(config()) + data(config(idcode=8))}, seconds=300)
    assert 4 < len(sent) < 15
    assert {idcode for _, _, idcode in sent} == {7, 8}


def test_cfg3_is_given_up_only_on_a_device_that_answers_cfg2_and_then_hangs_up():
    assert talk({}, seconds=0.5)[0].requests_after_hang_up() == (CFG2, CFG3)
    answering, sent = talk({CFG2: encode_config(config())}, seconds=0.5, requests=(CFG2, CFG3))
    assert (commands(sent), answering.requests_after_hang_up()) == ([CFG2, CFG3], (CFG2,))

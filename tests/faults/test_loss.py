from tests.faults.loss import lived, on_bad_links


def test_a_host_joins_calls_renews_and_is_shut_off_despite_loss_delay_and_reordering():
    with on_bad_links(seed=1) as (lab, links):
        *_, (last_step, _, _) = lived(lab)
    assert last_step == "shut_off"
    assert all(link.frames["lost"] and link.frames["overtaken"] for link in links)

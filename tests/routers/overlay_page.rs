//! The controller's web page, used in Chromium with the mouse and the keyboard.

use serde_json::{Value, json};

use crate::harness::Lab;
use crate::harness::browser::Browser;

fn ask(lab: &Lab, words: &str) -> Value {
    let text = lab.node("controller").run(&format!("weft overlay {words} --json"));
    serde_json::from_str(&text).unwrap()
}

fn node(name: &str) -> String {
    format!("[data-id={name}] rect")
}

fn destroy(page: &mut Browser, name: &str) {
    page.eventually_shows("#summary:has(dl) h1", name);
    page.click("#destroy");
    page.click("#confirm [name=go]");
    page.eventually_shows("#notice", &format!("{name} is destroyed"));
}

#[test]
#[ignore = "needs Chromium, ping and ip"]
fn an_operator_creates_watches_and_destroys_overlays_in_a_browser() {
    let lab = Lab::up("overlay");
    let controller = lab.node("controller");
    let token = controller.run("cat /run/state/controller/web.token");
    let mut page = Browser::open(controller, "http://127.0.0.1:8772/");
    page.enter("token", "guess");
    page.click("#login button");
    page.eventually_shows("#login .error", "not the token");
    page.enter("token", token.trim());
    page.click("#login button");

    page.enter("name", "<img src=x>");
    page.click("#request [name=go]");
    page.eventually_shows("#request .error", "`<img src=x>` is not a name");
    assert_eq!(page.texts("main img"), [""; 0]);

    page.enter("name", "ring");
    page.enter("routers", "4");
    page.eventually_shows("figcaption", "4 nodes and 4 links");
    page.click("#request [name=go]");
    page.eventually_shows("#summary", "4 of 4 up");
    let ring = ask(&lab, "show ring");
    let nodes = ring["nodes"].as_array().unwrap();
    let machines = Vec::from_iter(nodes.iter().map(|it| it["machine"].as_str().unwrap()));
    assert_eq!(page.texts(".node .tag"), machines);

    page.click(&node("r1"));
    page.eventually_shows("#details [data-id=r3]", "ospf");
    let ping = lab.node(machines[0]).vrf("ring-r1").spawn("ping -q -i 0.02 -s 1000 10.0.0.2");
    page.eventually_shows(".link.busy[data-id=r1–r2] .tag", "bit/s");
    drop(ping);

    let way_to_r4 = format!("blackhole 192.0.2.{}", &machines[3][1..]);
    lab.node(machines[2]).run(&format!("ip route add {way_to_r4}"));
    page.eventually_shows(".link.down[data-id=r3–r4] .tag", "down");
    page.eventually_shows("#summary", "3 of 4 up");

    page.click("#new");
    page.enter("name", "drawn");
    page.click("label:has([name=topology][value=''])");
    let [x, y] = page.middle("svg.drawing");
    for (kind, offset) in [("r", -150.0), ("r", 0.0), ("h", 150.0), ("h", 220.0)] {
        page.click(&format!("label:has([name=kind][value={kind}])"));
        page.drag([x + offset, y], [x + offset, y]);
    }
    page.click("[name=erase]");
    for ends in [["r1", "r2"], ["h1", "r2"]] {
        let [from, to] = ends.map(|end| page.middle(&node(end)));
        page.drag(from, to);
    }
    page.click(&node("h1"));
    page.enter("wish", machines[0]);
    page.click("#request [name=go]");
    page.eventually_shows("#summary", "2 routers, 1 host");
    let drawn = ask(&lab, "show drawn");
    let links = drawn["links"].as_array().unwrap().iter().map(|it| it["between"].clone());
    assert_eq!(Value::from_iter(links), json!([["r1", "r2"], ["r2", "h1"]]));
    assert_eq!(drawn["nodes"][2]["machine"], machines[0]);

    destroy(&mut page, "drawn");
    destroy(&mut page, "ring");
    page.eventually_shows("#overlays", "None yet");
    assert_eq!(ask(&lab, "list"), json!({"overlays": []}));
}

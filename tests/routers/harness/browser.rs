//! Headless Chromium on a lab's node, driven by the DevTools protocol over a pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Background, Node, eventually};

pub(crate) type Point = [f64; 2];

pub(crate) struct Browser {
    program: Background,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
    calls: u64,
    _profile: TempDir,
}

impl Browser {
    pub(crate) fn open(node: Node<'_>, url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        // Its sandbox does not work for root. The node has no network but the lab's.
        let mut command = node.command(
            "exec chromium --headless --no-sandbox --disable-gpu --disable-dev-shm-usage \
             --disable-background-networking --no-proxy-server --window-size=1280,900 \
             --user-data-dir=\"$HOME\" --remote-debugging-pipe 3<&0 4>&1 </dev/null >/dev/null 2>&1",
        );
        command.env("HOME", profile.path()).env("TMPDIR", profile.path());
        let mut program = Background::of(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        let answers = BufReader::new(program.0.stdout.take().unwrap());
        let mut browser = Self { program, answers, session: None, calls: 0, _profile: profile };
        let mut tab = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        tab["flatten"] = true.into();
        browser.session = Some(browser.call("Target.attachToTarget", tab)["sessionId"].take());
        browser.call("Runtime.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser.call("Page.navigate", json!({"url": url}));
        browser
    }

    /// An exception in the page, or a breach of its security policy, fails the test.
    fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": parameters});
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        let pipe = self.program.0.stdin.as_mut().unwrap();
        pipe.write_all(format!("{call}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            assert_eq!(bytes.pop(), Some(0), "Chromium has ended");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            let is_fault = message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["source"] == "security"
                || message["error"].is_object();
            assert!(!is_fault, "{method}: {message:#}");
            if message["id"] == self.calls {
                return message["result"].take();
            }
        }
    }

    /// An expression's value for each element `it` that matches and is shown.
    fn each(&mut self, selector: &str, expression: &str) -> Value {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        let script = format!("{all}.filter(it => it.checkVisibility()).map(it => {expression})");
        let call = json!({"expression": script, "returnByValue": true});
        self.call("Runtime.evaluate", call)["result"]["value"].take()
    }

    pub(crate) fn texts(&mut self, selector: &str) -> Vec<String> {
        serde_json::from_value(self.each(selector, "it.innerText ?? it.textContent")).unwrap()
    }

    #[track_caller]
    pub(crate) fn until(&mut self, selector: &str, holds: impl Fn(&[String]) -> bool) {
        eventually(&format!("the page has the right {selector}"), || {
            let texts = self.texts(selector);
            if holds(&texts) { Ok(()) } else { Err((texts, self.texts("body"))) }
        });
    }

    #[track_caller]
    pub(crate) fn eventually_shows(&mut self, selector: &str, part: &str) {
        self.until(selector, |texts| texts.iter().any(|text| text.contains(part)));
    }

    #[track_caller]
    pub(crate) fn middle(&mut self, selector: &str) -> Point {
        let middle = "(box => [box.x + box.width / 2, box.y + box.height / 2])\
                      (it.getBoundingClientRect())";
        eventually(&format!("the page has {selector}"), || {
            serde_json::from_value(self.each(selector, middle)[0].clone())
        })
    }

    pub(crate) fn drag(&mut self, from: Point, to: Point) {
        for (kind, [x, y]) in [("mousePressed", from), ("mouseMoved", to), ("mouseReleased", to)] {
            let event = json!({"type": kind, "x": x, "y": y, "button": "left", "clickCount": 1});
            self.call("Input.dispatchMouseEvent", event);
        }
    }

    #[track_caller]
    pub(crate) fn click(&mut self, selector: &str) {
        let point = self.middle(selector);
        self.drag(point, point);
    }

    /// In place of what the field has.
    #[track_caller]
    pub(crate) fn enter(&mut self, field: &str, text: &str) {
        let selector = format!("input[name={field}]");
        self.click(&selector);
        self.each(&selector, "it.select()");
        self.call("Input.insertText", json!({"text": text}));
    }
}

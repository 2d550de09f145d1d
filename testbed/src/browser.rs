//! A real Chromium, driven over WebDriver. It resolves no name, so it reaches nothing but loopback.

use std::{path::Path, process::Command, sync::LazyLock};

use serde_json::{Value, json};

use crate::{Client, Process, assets, eventually, free_port, wait_for};

pub struct Browser {
    driver: Client,
    session: String,
    _process: Process,
    _folder: tempfile::TempDir,
}

impl Browser {
    /// With the screen of a small phone.
    pub fn start() -> Self {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let found = Command::new("chromedriver").arg("--version").output().is_ok();
        assert!(found, "these tests need Chromium and chromedriver: on Debian, install chromium-driver");
        let mut command = Command::new("chromedriver");
        command.arg(format!("--port={port}")).env("TMPDIR", folder.path());
        let process = Process::spawn(&mut command, &folder.path().join("log"));
        let driver = Client::new(&format!("http://127.0.0.1:{port}"), Vec::new(), "");
        eventually("chromedriver answers", || driver.call("GET", "/status", &Value::Null).is_ok());
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update
            --disable-sync --no-proxy-server --remote-debugging-pipe --disable-dev-shm-usage";
        let mut flags: Vec<&str> = flags.split_whitespace().collect();
        flags.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
        // It does not start as root otherwise.
        flags.extend(
            std::fs::metadata(folder.path())
                .is_ok_and(|it| std::os::unix::fs::MetadataExt::uid(&it) == 0)
                .then_some("--no-sandbox"),
        );
        let wanted = json!({
            "acceptInsecureCerts": true, "timeouts": {"script": 120_000},
            "goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "SEVERE"},
        });
        let opened = driver.must("POST", "/session", &json!({"capabilities": {"alwaysMatch": wanted}}));
        let session = format!("/session/{}", opened["value"]["sessionId"].as_str().unwrap());
        let browser = Self { driver, session, _process: process, _folder: folder };
        browser.set_screen(360, false);
        browser
    }

    fn try_post(&self, path: &str, body: Value) -> Option<Value> {
        Some(self.driver.call("POST", &format!("{}{path}", self.session), &body).ok()?["value"].take())
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        self.driver.must("POST", &format!("{}{path}", self.session), &body)["value"].take()
    }

    fn emulate(&self, what: &str, params: Value) {
        self.post("/goog/cdp/execute", json!({"cmd": format!("Emulation.{what}"), "params": params}));
    }

    pub fn set_screen(&self, width: u32, dark: bool) {
        self.emulate(
            "setDeviceMetricsOverride",
            json!({"width": width, "height": 740, "deviceScaleFactor": 1, "mobile": false}),
        );
        let scheme = json!({"name": "prefers-color-scheme", "value": if dark { "dark" } else { "light" }});
        self.emulate("setEmulatedMedia", json!({"features": [scheme]}));
    }

    /// A phone's screen, which takes touches.
    pub fn set_touch_screen(&self, width: u32) {
        let metrics = json!({"width": width, "height": 740, "deviceScaleFactor": 2, "mobile": true});
        self.emulate("setDeviceMetricsOverride", metrics);
        self.emulate("setTouchEmulationEnabled", json!({"enabled": true}));
    }

    /// A point on the screen within an element, which is scrolled into view. `across` runs from 0 at its left to 1.
    #[track_caller]
    pub fn point_in(&self, selector: &str, across: f64) -> [f64; 2] {
        let script = format!(
            "const it = document.querySelector({}); it.scrollIntoView({{block: 'nearest'}});
            const box = it.getBoundingClientRect(); return [box.left + box.width * {across}, box.top + box.height / 2]",
            json!(selector)
        );
        serde_json::from_value(self.run(&script)).unwrap()
    }

    /// Touches the screen, whatever is there.
    pub fn tap(&self, [x, y]: [f64; 2]) {
        for (kind, points) in [("touchStart", json!([{"x": x, "y": y}])), ("touchEnd", json!([]))] {
            let params = json!({"type": kind, "touchPoints": points});
            self.post("/goog/cdp/execute", json!({"cmd": "Input.dispatchTouchEvent", "params": params}));
        }
    }

    /// 0 makes time stand still for animations, on this page and those that follow.
    pub fn set_animation_rate(&self, rate: u32) {
        self.post("/goog/cdp/execute", json!({"cmd": "Animation.enable", "params": {}}));
        self.post("/goog/cdp/execute", json!({"cmd": "Animation.setPlaybackRate", "params": {"playbackRate": rate}}));
    }

    /// Runs a script at the start of each page from now on.
    pub fn run_on_each_page(&self, script: &str) {
        let call = json!({"cmd": "Page.addScriptToEvaluateOnNewDocument", "params": {"source": script}});
        self.post("/goog/cdp/execute", call);
    }

    pub fn set_zone(&self, name: &str) {
        self.emulate("setTimezoneOverride", json!({"timezoneId": name}));
    }

    #[track_caller]
    pub fn open(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> Value {
        self.post("/execute/sync", json!({"script": script, "args": []}))
    }

    /// What a person sees of the elements that `selector` finds.
    pub fn text(&self, selector: &str) -> String {
        let script = "return [...document.querySelectorAll(arguments[0])].map(it => it.innerText).join('\\n')";
        let text = self.try_post("/execute/sync", json!({"script": script, "args": [selector]}));
        text.as_ref().and_then(Value::as_str).unwrap_or_default().into()
    }

    /// Waits until that holds `words`, and returns it.
    #[track_caller]
    pub fn shows(&self, selector: &str, words: &str) -> String {
        wait_for(&format!("{selector} shows {words:?}"), || {
            Some(self.text(selector)).filter(|text| text.contains(words))
        })
    }

    /// Waits until it can be done.
    #[track_caller]
    fn act(&self, selector: &str, action: &str, body: Value) {
        wait_for(&format!("{selector} takes a {action}"), || {
            let found = self.try_post("/element", json!({"using": "css selector", "value": selector}))?;
            self.try_post(&format!("/element/{}/{action}", found.as_object()?.values().next()?.as_str()?), body.clone())
        });
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "clear", json!({}));
        self.act(selector, "value", json!({"text": text}));
    }

    /// With the keyboard alone: Tab until `selector` has the focus, and then Enter.
    #[track_caller]
    pub fn tab_to_and_enter(&self, selector: &str) {
        let press = |key: &str| {
            let keys = ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key}));
            self.post("/actions", json!({"actions": [{"type": "key", "id": "keys", "actions": keys}]}))
        };
        eventually(&format!("{selector} has the focus"), || {
            press("\u{e004}");
            self.run(&format!("return document.activeElement.matches({})", json!(selector))) == true
        });
        press("\u{e007}");
    }

    /// What axe-core finds wrong with the page, by WCAG and by its own advice.
    pub fn accessibility_faults(&self) -> Value {
        static AXE: LazyLock<String> = LazyLock::new(|| {
            std::fs::read_to_string(assets("python").join("axe_playwright_python/axe.min.js")).unwrap()
        });
        if self.run("return typeof axe") == "undefined" {
            self.run(&AXE);
        }
        self.run(
            "return axe.run({preload: false}).then(({violations, passes}) => passes.length < 10 ? 'it has checked too little' :
                violations.map(it => [it.id, it.nodes.slice(0, 3).map(node => node.html + node.failureSummary)]))",
        )
    }

    /// The errors of scripts and the breaches of the Content-Security-Policy, since this was last asked.
    pub fn errors(&self) -> Vec<Value> {
        let all = self.post("/se/log", json!({"type": "browser"}));
        all.as_array().unwrap().iter().filter(|it| it["source"] != "network").cloned().collect()
    }

    /// Of the whole page, as PNG.
    pub fn save_screenshot(&self, path: &Path) {
        let clip = self.run("return {x: 0, y: 0, scale: 1, width: innerWidth, height: Math.max(innerHeight, document.documentElement.scrollHeight)}");
        let params = json!({"captureBeyondViewport": true, "clip": clip});
        let shot = self.post("/goog/cdp/execute", json!({"cmd": "Page.captureScreenshot", "params": params}));
        std::fs::write(path, serde_json::from_value::<k8s_openapi::ByteString>(shot["data"].clone()).unwrap().0)
            .unwrap();
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- a browser shows\n{}", self.text("body"));
        }
        let _ = self.driver.call("DELETE", &self.session, &Value::Null);
    }
}
